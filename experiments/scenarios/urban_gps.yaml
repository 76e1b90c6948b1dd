# degrade_gps, with an error that persists as a real receiver's does. No tuning can average it away.
version: 1
description: The GPS errs as in a street canyon, and the SMC buys camera measurements

path: roundabout
speed: 0.5
duration: 30
estimator: robust
level: 2

cars:
  vehicle1:
    path: {shape: circle, centre: [-0.45, 0.0], radius: 0.45}
    speed: 0.3
    optional: true

timeline:
  - {at: 0, phase: healthy}
  - {at: 6, phase: degraded, position: {noise: 0.11, correlation_time: 20}}
  - {at: 14, phase: assisted, service: request}
  - {at: 29.9, service: end}
