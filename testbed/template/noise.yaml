version: 1
method: errors against ground truth
date: '2026-12-20T04:55:59Z'
runs: ['degrade_gps at 0.5 m/s, virtual backend, seed 100', 'degrade_gps at 1.5 m/s, virtual backend, seed 100']
figures:
  process: [0.00007015928, 0.00007015928, 0.00003360322, 0.00007178089]
  onboard:
    position: 0.00009956588
    heading: 0.02012776
    speed: 0.01013753
  cameras:
    rsu1:
      bias: [-0.0004566226, 0.0006535373]
      variance: 0.001215745
      latency: 0.070001
      latency_jitter: 0.005
      correlation_time: 0.0
      correlated_share: 0.0
    vehicle1:
      bias: [-0.001537115, 0.001489518]
      variance: 0.001550139
      latency: 0.070001
      latency_jitter: 0.005
      correlation_time: 0.0
      correlated_share: 0.0
    vehicle2:
      bias: [-0.002213006, -0.001537495]
      variance: 0.001525224
      latency: 0.070001
      latency_jitter: 0.005
      correlation_time: 0.0
      correlated_share: 0.0
uncertainty:
  process.x: 0.000000798282
  process.y: 0.000000798282
  process.heading: 0.00000227043
  process.speed: 0.00001244664
  onboard.position: 0.000001011595
  onboard.heading: 0.0003861835
  onboard.speed: 0.0001579236
  cameras.rsu1.bias: 0.0005619376
  cameras.rsu1.variance: 0.00001675061
  cameras.rsu1.latency: 0.0000000002261712
  cameras.vehicle1.bias: 0.001543921
  cameras.vehicle1.variance: 0.00003508837
  cameras.vehicle1.latency: 0.0000000005937235
  cameras.vehicle2.bias: 0.00096293
  cameras.vehicle2.variance: 0.0000115342
  cameras.vehicle2.latency: 0.0000000003646263
