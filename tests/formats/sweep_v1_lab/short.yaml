version: 1
path: {shape: circle, centre: [1.6, 0], radius: 0.8}
duration: 0.6
level: [0.04, 0.04, 0.3, 0.35]
timeline:
  - {at: 0, phase: helped, position: {noise: 0.11}, service: request}
