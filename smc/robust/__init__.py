"""The `robust` estimator: late measurements, errors that persist, and sensors that fail.

`faults` and `persistence` state the model, and `bank` weighs its hypotheses. The vehicle runs one bank on its
own readings. The center runs another, the `monitor`, on every offer as well, and widens the vehicle's
covariance wherever that one contradicts it. All that the vehicle knows travels in Messages A and B.
"""
