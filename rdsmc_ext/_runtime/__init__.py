"""The services that every stage of a call shares."""
