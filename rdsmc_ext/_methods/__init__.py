"""The samplers that turn a reference into weighted samples and log Z."""
