# The lab of the `intersection` scenario: four targets, four cars with cameras, and an RSU on each corner.
# To run it on real devices, copy this file, add `hub`, `ssh`, `optitrack` and each `host`, and give --inventory.
version: 1
backend: virtual
arena: {x: [-7.6, 7.6], y: [-5.5, 5.5]}

devices:
  east1: &target
    role: target
    rigid_body: east1
    drive: {driver: kmc, port: /dev/ttyKMC}
    imu: {driver: bno08x-rvc, port: /dev/ttyAMA3}
  west1: {<<: *target, rigid_body: west1}
  north1: {<<: *target, rigid_body: north1}
  south1: {<<: *target, rigid_body: south1}

  east2: &vehicle
    role: vehicle
    rigid_body: east2
    drive: {driver: kmc, port: /dev/ttyKMC}
    camera: {mount: {position: [0.2, 0.0, 0.14]}}
    cost: 1.5
    variance: 0.0015
  west2: {<<: *vehicle, rigid_body: west2}
  north2: {<<: *vehicle, rigid_body: north2}
  south2: {<<: *vehicle, rigid_body: south2}

  rsu1: &rsu
    role: rsu
    camera: {pose: {position: [1.5, 1.5, 1.2], yaw: -2.356, pitch: 0.5}}
    cost: 2.0
    variance: 0.0012
  rsu2: {<<: *rsu, camera: {pose: {position: [-1.5, 1.5, 1.2], yaw: -0.785, pitch: 0.5}}}
  rsu3: {<<: *rsu, camera: {pose: {position: [-1.5, -1.5, 1.2], yaw: 0.785, pitch: 0.5}}}
  rsu4: {<<: *rsu, camera: {pose: {position: [1.5, -1.5, 1.2], yaw: 2.356, pitch: 0.5}}}
