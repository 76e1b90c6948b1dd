image_width: 640
image_height: 480
camera_name: camera
camera_matrix:
  rows: 3
  cols: 3
  data: [533.1006, 0.0, 342.2127, 0.0, 533.1634, 234.0497, 0.0, 0.0, 1.0]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.2850158, 0.05908826, 0.001067377, -0.00009785923, 0.09172089]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
projection_matrix:
  rows: 3
  cols: 4
  data: [533.1006, 0.0, 342.2127, 0.0, 0.0, 533.1634, 234.0497, 0.0, 0.0, 0.0, 1.0, 0.0]
version: 2
method: views of --chessboard 9x6 --square 0.025
date: '2026-12-20T04:48:44Z'
uncertainty:
  fx: 0.3983274
  fy: 0.4172972
  cx: 0.420703
  cy: 0.4639615
  k1: 0.004927545
  k2: 0.03774893
  p1: 0.0001015072
  p2: 0.0001279445
  k3: 0.08050564
fit:
  terms: [k1, k2, p1, p2, k3]
  rms_px: 0.1776961
  held_out_rms_px: 0.1812
  coverage: 0.7083333
