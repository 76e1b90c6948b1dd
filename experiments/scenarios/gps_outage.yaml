version: 1
description: The GPS drops out for 18 s, and the cameras carry the car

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
  3: [0.050, 0.050, 0.30, 0.35]

timeline:
  - {at: 0, phase: healthy}
  - {at: 4, phase: assisted, position: {noise: 0.11}, service: request}
  - {at: 8, phase: outage, position: {dropout: true}}
  - {at: 26, phase: back, position: {noise: 0.11}}
