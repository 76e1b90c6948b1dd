version: 2
method: errors against ground truth
date: '2026-12-20T05:00:00Z'
runs: ['degrade_gps at 0.5 m/s, virtual backend, seed 0']
figures:
  process: [0.00002, 0.00002, 0.0001, 0.0002]
  onboard:
    position: 0.0001
    heading: 0.02
    speed: 0.01
  lasting:
    speed: {variance: 0.0001, correlation_time: 8.0}
  cameras:
    rsu1:
      bias: [0.001, -0.002]
      variance: 0.0012
      latency: 0.07
      latency_jitter: 0.005
      correlation_time: 1.0
      correlated_share: 0.9
uncertainty:
  process.x: 0.000002
  cameras.rsu1.variance: 0.00005
