version: 1
method: calibration.car, on the virtual backend
date: '2026-12-21T05:20:00Z'
device: target
measured_with:
  wheelbase: 0.17
  driver: kmc
  options: {}
  yaw_sign: -1
figures:
  steering_trim: -0.08
  steering_gain: 0.8
  speed_gain: 1.2
  encoder_gain: 1.2
  dead_band: 0.19
  imu_reversed: true
  delay: 0.08
  braking: 2.5
fit:
  motor_delay: 0.1
  servo_delay: 0.06
  speed_rms: 0.003
  steering_rms: 0.001
