# The drive that `python -m calibration.extrinsics` fits cameras to. Keep the path in their view: in another
# lab, move it with --set path.centre=[X,Y].
version: 1
description: Two minutes at changing speed and heading, from which cameras are calibrated

# On a circle at one speed, a late camera looks exactly like a turned one. So the path bends both ways, and
# the speed changes out of step with the laps.
path: {shape: eight, centre: [1.667, 0.0], radius: 0.55}
speed: 0.4
duration: 126

timeline:
  - {at: 0, phase: drive}
  - {at: 6, speed: 0.9}
  - {at: 12, speed: 0.3}
  - {at: 18, speed: 1.2}
  - {at: 24, speed: 0.5}
  - {at: 30, speed: 1.0}
  - {at: 36, speed: 0.25}
  - {at: 42, speed: 1.3}
  - {at: 48, speed: 0.6}
  - {at: 54, speed: 0.35}
  - {at: 60, speed: 1.1}
  - {at: 66, speed: 0.45}
  - {at: 72, speed: 1.25}
  - {at: 78, speed: 0.3}
  - {at: 84, speed: 0.8}
  - {at: 90, speed: 1.2}
  - {at: 96, speed: 0.4}
  - {at: 102, speed: 1.0}
  - {at: 108, speed: 0.3}
  - {at: 114, speed: 1.3}
  - {at: 120, speed: 0.5}
