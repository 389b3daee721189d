"""The conditional flow that fills in the detail fields, and its training."""
