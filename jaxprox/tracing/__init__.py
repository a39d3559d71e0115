"""What makes users' data and functions fit for JAX: arrays, pytrees, closures, loops, meshes."""
