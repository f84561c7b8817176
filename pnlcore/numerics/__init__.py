"""Transforms, batched algebra, splines and the compiler's decorator. Nothing here knows what audio means."""
