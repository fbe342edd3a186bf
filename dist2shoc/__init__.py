"""dist2shoc"""
