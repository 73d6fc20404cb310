"""NICE, ICE, baseline and the observed curve. Each returns curves; none formats or writes."""
