version: 1
description: Messages A, B and C are lost 20 % of the time, and take 5 to 40 ms

path: roundabout
speed: 0.5
duration: 30
estimator: robust

cars:
  vehicle1:
    path: {shape: circle, centre: [-0.45, 0.0], radius: 0.45}
    speed: 0.3
    optional: true

# With fitted noise, the degraded onboard sensors alone certify about 0.07 m, so every level needs cameras.
levels:
  1: [0.065, 0.065, 0.30, 0.35]
  2: [0.060, 0.060, 0.30, 0.35]
  3: [0.055, 0.055, 0.30, 0.35]

timeline:
  - {at: 0, phase: healthy}
  - {at: 4, phase: lossy, position: {noise: 0.11}, service: request}
  - {at: 4, link: {loss: 0.2, delay: 0.005, jitter: 0.035}}
