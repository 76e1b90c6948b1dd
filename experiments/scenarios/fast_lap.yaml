version: 1
description: Laps at 1.5 m/s, with cameras 100 ms late whose errors last a second

# A little inside the roundabout: under `paper` the car runs wide, towards the one parked to the south.
path: {shape: circle, centre: [1.667, 0.1], radius: 0.925}
speed: 1.5
duration: 30
estimator: robust

cameras: {latency: 0.1, correlation_time: 1.0, noise_file: noise/fast_lap.yaml}

cars:
  vehicle1:
    path: {shape: circle, centre: [-0.8, 0.0], radius: 0.45}   # clear of a fast car's braking run
    speed: 0.3
    optional: true

# With fitted noise, the degraded onboard sensors alone certify about 0.09 m, so every level needs cameras.
levels:
  1: [0.085, 0.085, 0.30, 0.35]
  2: [0.080, 0.080, 0.30, 0.35]
  3: [0.070, 0.070, 0.30, 0.35]

timeline:
  - {at: 0, phase: healthy}
  - {at: 4, phase: assisted, position: {noise: 0.11}, service: request}
