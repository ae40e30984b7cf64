"""The paper's model as functions of arrays: cell fits, smoothing and effects."""
