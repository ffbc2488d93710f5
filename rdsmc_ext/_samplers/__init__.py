"""The samplers. They know a back end only through its narrow interface, and no device."""
