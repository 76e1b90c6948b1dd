# The lab of arXiv:2605.16801: one target, one roadside unit (RSU) and two other vehicles around a roundabout.
# Units are metres, seconds and radians; z is up. Relative paths start at this file.
# `testbed check` validates it, and `testbed check --json` shows every key with its default.
version: 1

# virtual:  everything runs on this machine, and no host named below is contacted
# bench:    real hosts over SSH, with virtual cameras, boards and OptiTrack
# hardware: the real lab
backend: virtual

arena: {x: [-5.6, 5.6], y: [-2.8, 2.8]}   # a car that is about to leave it is stopped

# Cars stop after `truth_timeout` seconds without a pose, or `hub_timeout` without the hub; each up to 1.
# With `hold` they then wait that long for all to be well, and DRIVE ON BY THEMSELVES. Set it only where
# nobody walks in the arena, since a person may be what hid the markers.
# safety: {truth_timeout: 0.3, hub_timeout: 0.3, hold: 2}

# This machine, as the devices reach it. It runs the bus, the SMC, the mocap agent and the runner.
hub: {address: laptop.lab.example, port: 5600}

# Defaults for every device; a device's own `ssh:` overrides them, and ~/.ssh/config is honoured.
ssh:
  user: lab   # also: port, identity_file, known_hosts, root (the install folder), python

optitrack:
  host: motive.lab.example   # also: command_port, interface, driver (natnet | natnetclient), record_takes
  transport: unicast         # or multicast; as set in Motive's streaming pane
  up_axis: y                 # likewise; the stream itself does not say

# On Wi-Fi, turn off each device's power saving and its background scans: either can stall a link for
# longer than `hub_timeout`. docs/bring-up.md says how.
devices:
  target:
    role: target               # target | rsu | vehicle
    platform: raspberry-pi-4   # raspberry-pi-4 | jetson-orin-nx | linux
    host: target.lab.example
    rigid_body: target         # its name or id in Motive; `rear_axle` places the axle in that body
    wheelbase: 0.17
    drive: {driver: kmc, port: /dev/ttyKMC, baud: 921600}   # or vesc
    # On a Pi 4, `dtoverlay=uart3` in /boot/firmware/config.txt gives this port, which receives on GPIO 5.
    imu: {driver: bno08x-rvc, port: /dev/ttyAMA3}           # or witmotion
    # calibration: calibrations/target-car.yaml             # from `python -m calibration.car`

  rsu1:
    role: rsu
    platform: jetson-orin-nx
    host: rsu1.lab.example
    camera:
      driver: realsense
      # A tape-measure guess; positive pitch looks down. `python -m calibration.extrinsics` measures it
      # and writes a file to name here as `calibration:`.
      pose: {position: [1.7, 1.9, 1.0], yaw: -1.7, pitch: 0.55}
    detector: {driver: ultralytics, weights: models/cars.pt}   # see `python -m calibration.detector`
    cost: 2.0          # of one measurement
    variance: 0.0012   # on each of x and y, at confidence 1

  vehicle1:
    role: vehicle
    platform: jetson-orin-nx
    host: vehicle1.lab.example
    rigid_body: vehicle1
    drive: {driver: kmc, port: /dev/ttyKMC, baud: 921600}   # leave out for a car that only stands
    camera:
      driver: realsense
      mount: {position: [0.2, 0.0, 0.14]}   # from the middle of the rear axle, looking ahead
    detector: {driver: ultralytics, weights: models/cars.pt}
    cost: 1.5
    variance: 0.0015
    virtual: {parked: [-0.5, 0.0, 0.0]}   # x, y and heading in the virtual lab when it has no path

  vehicle2:
    role: vehicle
    platform: jetson-orin-nx
    host: vehicle2.lab.example
    rigid_body: vehicle2
    camera:
      driver: realsense
      mount: {position: [0.2, 0.0, 0.14]}
    detector: {driver: ultralytics, weights: models/cars.pt}
    cost: 1.501
    variance: 0.0015
    virtual: {parked: [1.6, -1.85, 1.3]}
