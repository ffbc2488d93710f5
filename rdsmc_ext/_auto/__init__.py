"""All that makes a call need no settings. Start at policy.py."""
