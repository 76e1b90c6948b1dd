# The testbed experiment of arXiv:2605.16801, §5.2. The noise is the paper's; the paper gives no path,
# speed, healthy GPS noise or levels, so those are ours.
version: 1
description: The GPS degrades and the SMC buys camera measurements (the paper's §5.2)

path: roundabout   # a built-in name, a shape or a waypoint file
speed: 0.5
duration: 30

cars:
  vehicle1:        # circles beside the roundabout, so that its camera sweeps over the target
    path: {shape: circle, centre: [-0.45, 0.0], radius: 0.45}
    speed: 0.3
    optional: true

selector: certified
estimator: paper
p: 0.95
level: 2
levels:            # bounds on x, y, heading and speed
  1: [0.18, 0.18, 0.30, 0.35]
  2: [0.13, 0.13, 0.30, 0.35]
  3: [0.10, 0.10, 0.30, 0.35]

noise:
  process: [0.01, 0.01, 0.002, 0.03]   # diag Q for each 50 ms step
  position: 0.01                       # σ of the healthy GPS
  heading_variance: 0.02
  speed_variance: 0.01

timeline:
  - {at: 0, phase: healthy}
  - {at: 6, phase: degraded, position: {noise: 0.11}}
  - {at: 14, phase: assisted, service: request}
  - {at: 29.9, service: end}
