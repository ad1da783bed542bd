"""Reading and refining of meshes, and their geometry, facets and named boundaries."""
