{
  "version": 1,
  "train": "images/train",
  "val": "images/val",
  "names": [
    "car"
  ],
  "method": "boxes projected from ground truth",
  "date": "2026-12-20T04:55:44Z",
  "runs": [
    "runs/20261220-045539-degrade_gps"
  ],
  "resolution": [
    848,
    480
  ],
  "frames": {
    "train": 355,
    "val": 95
  },
  "cars": {
    "train": 567,
    "val": 155
  }
}
