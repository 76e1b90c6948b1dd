version: 2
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
surfaces:
  target:
    size:
      length: 0.33
      width: 0.15
      height: 0.12
      overhang: 0.08
    elevations: [0.3, 0.5]
    offsets:
    - [0.11, 0.06, 0.07, 0.06]
    - [0.09, 0.07, 0.02, 0.07]
