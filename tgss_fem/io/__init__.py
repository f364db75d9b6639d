"""Files in and out: problem files, meshes, measurements, results, checkpoints, pictures."""
