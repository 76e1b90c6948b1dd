version: 1
method: ultralytics 8.4.190, on boxes projected from ground truth
date: '2026-12-20T04:57:15Z'
data_set: datasets/cars
recipe:
  epochs: 2
  image_size: 320
  start: ../pre.pt
held_out:
  map50: 0.9776462
  map50_95: 0.6510249
  cars: 155
  found: 152
  false_boxes: 4
  centre_error: [6.715589, 3.709631]
