"""Reading and refining meshes; their geometry, facets and named boundaries."""
