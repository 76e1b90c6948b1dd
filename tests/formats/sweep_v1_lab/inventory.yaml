version: 1
noise: noise.yaml
devices:
  target:
    role: target
    rigid_body: target
    drive: {driver: kmc, port: /dev/ttyKMC}
    imu: {driver: bno08x-rvc, port: /dev/ttyAMA1}
  rsu1:
    role: rsu
    camera: {pose: {position: [1.7, 1.9, 1.0], yaw: -1.75, pitch: 0.55}}
    cost: 2.0
