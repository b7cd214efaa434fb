"""Files and frames to integer codes and a numeric matrix."""
