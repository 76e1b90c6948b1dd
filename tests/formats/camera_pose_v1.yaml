version: 1
method: a drive on the virtual backend
date: '2026-12-20T05:00:00Z'
frame: world
position: [1.7, 1.9, 1.0]
quaternion: [-0.5, 0.5, -0.5, 0.5]
uncertainty:
  position: [0.002, 0.001, 0.0005]
  rotation: [0.0002, 0.0002, 0.0009]
  time_offset: 0.002
time_offset: 0.03
latency: 0.07
resolution: [848, 480]
fit:
  sightings: 3400
  outliers: 2
  rms: 0.062
  held_out_rms: 0.063
