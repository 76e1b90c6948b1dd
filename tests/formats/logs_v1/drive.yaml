version: 1
description: Two seconds along x at 1 m/s
step: 0.2
truth: {file: drive.csv, columns: [time, x, y]}
odometry: {file: drive.csv, columns: [time, speed, turn_rate]}
start: [0, 0, 0]
position: {noise: 0.5, correlation_time: 5}
noise: {process: [0.002, 0.002, 0.0001, 0.02], speed_variance: 0.01}
sensors:
  post: {kind: range, position: [1, 2], file: drive.csv, columns: [time, range], variance: 0.01, cost: 1}
  camera: {kind: position, file: drive.csv, columns: [time, x, y], variance: 0.01, cost: 2, correlation_time: 0}
selector: all
settle: 0
level: [1, 1, 10, 10]
