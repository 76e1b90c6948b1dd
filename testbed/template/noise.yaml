version: 2
method: errors against ground truth
date: '2026-12-20T04:57:37Z'
runs: ['degrade_gps at 0.5 m/s, virtual backend, seed 100', 'degrade_gps at 1.5 m/s, virtual backend, seed 100', 'calibration_drive
    at 0.4 m/s, virtual backend, seed 100']
figures:
  process: [0.00007015928, 0.00007015928, 0.0004362056, 0.0005282943]
  euler_share: 0.95
  onboard:
    position: 0.00009956213
    heading: 0.02002709
    speed: 0.0101247
  cameras:
    rsu1:
      bias: [-0.0002204287, 0.001014922]
      variance: 0.001221291
      latency: 0.070001
      latency_jitter: 0.005
      correlation_time: 0.0
      correlated_share: 0.0
    vehicle1:
      bias: [-0.001388226, 0.001028083]
      variance: 0.001509675
      latency: 0.070001
      latency_jitter: 0.005
      correlation_time: 0.0
      correlated_share: 0.0
    vehicle2:
      bias: [-0.001976189, -0.001650638]
      variance: 0.001532712
      latency: 0.070001
      latency_jitter: 0.005
      correlation_time: 0.0
      correlated_share: 0.0
uncertainty:
  process.x: 0.000000798282
  process.y: 0.000000798282
  process.heading: 0.00006357993
  process.speed: 0.0001160101
  onboard.position: 0.0000008483681
  onboard.heading: 0.0003074213
  onboard.speed: 0.0001591046
  cameras.rsu1.bias: 0.0004580682
  cameras.rsu1.variance: 0.00001423559
  cameras.rsu1.latency: 0.000000000164915
  cameras.vehicle1.bias: 0.0006995328
  cameras.vehicle1.variance: 0.0000213741
  cameras.vehicle1.latency: 0.00000000000000001123634
  cameras.vehicle2.bias: 0.000593006
  cameras.vehicle2.variance: 0.00001564721
  cameras.vehicle2.latency: 0.0000000003337362
