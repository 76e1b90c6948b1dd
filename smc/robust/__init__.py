"""The `robust` estimator: late measurements, errors that persist, and sensors that fail.

Everything that the filter knows travels in Messages A and B, so a lost message or a restarted center cannot
leave the two sides with different beliefs. The center remembers only how each provider has been behaving.
"""
