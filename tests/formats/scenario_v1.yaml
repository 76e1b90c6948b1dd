version: 1
description: Every key of a scenario for a lab
path: {shape: oval, centre: [1.6, 0], radius: 0.8, length: 0.5, yaw: 0.1, clockwise: true}
speed: 0.4
duration: 1
settle: 0.1
margin: 0.4
cars:
  vehicle1: {path: [[-3, 0], [-1, 0]], speed: 0.2, start: 0.5, target: false, optional: true}
seed: 3
selector: exact
estimator: robust
model: bicycle
p: 0.9
levels: {1: [0.05, 0.05, 0.3, 0.3]}
level: 1
noise: {process: [0.01, 0.01, 0.002, 0.03], initial: 0.04, position: 0.1, heading_variance: 0.01, speed_variance: 0.02}
noise_file: noise_v1.yaml
cameras: {mode: geometric, latency: 0.05, correlation_time: 0.5, noise_file: noise_v1.yaml}
snapshots: null
timeline:
  - {at: 0, phase: served, service: request}
  - {at: 0.2, position: {noise: 0.11, bias: [0.01, 0], drift: [0, 0.01], freeze: false, dropout: false}}
  - {at: 0.3, imu: {noise: 0.1, bias: 0.01, drift: 0.01, freeze: false, dropout: false}, encoder: {dropout: true}}
  - {at: 0.4, device: rsu1, camera: {blind: false, bias: [0.01, 0], delay: 0.01}, price: 1}
  - {at: 0.5, link: {delay: 0.005, jitter: 0.005, loss: 0.1, outage: false}, speed: 0.3}
  - {at: 0.6, service: {level: [0.04, 0.04, 0.3, 0.3], ceiling: 3}, encoder: restore}
  - {at: 0.9, phase: alone, service: end}
