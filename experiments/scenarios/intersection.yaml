# Each target leads a car with a camera. There are no traffic rules: the east and west pairs start nearer, and
# have left the crossing before the others reach it. A follower's path ends 0.9 m short of its leader's.
version: 1
description: Eight cars cross an intersection, and four of them buy measurements
inventory: labs/intersection.yaml

speed: 0.5
duration: 14

cars:
  east1: {path: [[-4.7, -0.25], [6.8, -0.25]], start: 3.6}
  east2: {path: [[-4.7, -0.25], [5.9, -0.25]], start: 2.7}
  west1: {path: [[4.7, 0.25], [-6.8, 0.25]], start: 3.6}
  west2: {path: [[4.7, 0.25], [-5.9, 0.25]], start: 2.7}
  north1: {path: [[0.25, -4.7], [0.25, 4.7]], start: 0.9}
  north2: {path: [[0.25, -4.7], [0.25, 3.8]]}
  south1: {path: [[-0.25, 4.7], [-0.25, -4.7]], start: 0.9}
  south2: {path: [[-0.25, 4.7], [-0.25, -3.8]]}

timeline:
  - {at: 0, phase: healthy}
  - {at: 2, phase: assisted, position: {noise: 0.11}, service: request}
