"""The PFDF algebra, and load flow by convolution."""
