version: 2
method: errors against ground truth
date: '2026-12-20T05:25:03Z'
runs: ['fast_lap at 1.5 m/s, virtual backend, seed 100', 'calibration_drive at 0.4 m/s, virtual backend, seed 100']
figures:
  process: [0.0000705097, 0.0000705097, 0.0004778798, 0.0005364605]
  euler_share: 0.95
  onboard:
    position: 0.0000995603
    heading: 0.02021207
    speed: 0.01022478
  cameras:
    rsu1:
      bias: [-0.0008919296, 0.003838609]
      variance: 0.001083781
      latency: 0.1000003
      latency_jitter: 0.005
      correlation_time: 0.8202983
      correlated_share: 0.95
    vehicle1:
      bias: [-0.01077789, 0.002638532]
      variance: 0.001360959
      latency: 0.1000003
      latency_jitter: 0.005
      correlation_time: 0.8117807
      correlated_share: 0.95
    vehicle2:
      bias: [-0.005927516, -0.01109157]
      variance: 0.001533883
      latency: 0.1000003
      latency_jitter: 0.005
      correlation_time: 1.089087
      correlated_share: 0.95
uncertainty:
  process.x: 0.000001037842
  process.y: 0.000001037842
  process.heading: 0.00007818514
  process.speed: 0.0001334019
  onboard.position: 0.0000009696245
  onboard.heading: 0.0003656876
  onboard.speed: 0.00013988
  cameras.rsu1.bias: 0.003366737
  cameras.rsu1.variance: 0.00004669763
  cameras.rsu1.latency: 0.00000001071287
  cameras.vehicle1.bias: 0.004615015
  cameras.vehicle1.variance: 0.000102928
  cameras.vehicle1.latency: 0.00000001168066
  cameras.vehicle2.bias: 0.004817284
  cameras.vehicle2.variance: 0.0001043892
  cameras.vehicle2.latency: 0.00000001177103
