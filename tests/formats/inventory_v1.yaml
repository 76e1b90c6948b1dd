version: 1
backend: hardware
arena: {x: [-4, 4], y: [-2, 2]}
hub: {address: 127.0.0.1, port: 5601}
ssh: {user: lab, port: 2222, identity_file: key, known_hosts: hosts, root: /opt/lab, python: python3.10}
optitrack: {host: 127.0.0.1, command_port: 1520, data_port: 1521, group: 239.255.42.98, interface: eth0,
            driver: natnet, transport: multicast, up_axis: z, record_takes: true}
noise: noise_v1.yaml
devices:
  car:
    role: target
    platform: raspberry-pi-4
    host: 127.0.0.1
    ssh: {user: pi}
    packages: [my-board]
    rigid_body: 7
    rear_axle: {position: [-0.09, 0, -0.11], yaw: 0.1, pitch: 0, roll: 0}
    wheelbase: 0.2
    size: {length: 0.4, width: 0.2, height: 0.1, overhang: 0.05}
    max_speed: 1.5
    max_steering: 0.3
    braking: 2
    drive: {driver: vesc, port: /dev/ttyACM0, baud: 115200, min_voltage: 9.9, options: {erpm_gain: 4200}}
    imu: {driver: witmotion, port: /dev/ttyUSB0, baud: 9600, yaw_sign: -1}
  pole:
    role: rsu
    platform: jetson-orin-nx
    host: 127.0.0.1
    camera: {driver: realsense, serial: "0123", recording: office.bag, width: 640, height: 480, fps: 15,
             pose: {position: [0, 2, 1], yaw: -1.5}, calibration: pole.yaml, intrinsics: lens.yaml}
    detector: {driver: onnx, weights: cars.onnx, min_confidence: 0.4, classes: [2], image_size: 320}
    cost: 2
    variance: 0.001
  van:
    role: vehicle
    platform: linux
    host: 127.0.0.1
    rigid_body: van
    camera: {mount: {position: [0.2, 0, 0.14]}}
    virtual:
      parked: [1, 1, 0]
      camera: {mode: rendered, latency: 0.1, stamp_delay: 0.02, correlation_time: 1, range: 3, true_pose: {yaw: 0.05}}
