"""Importance sampling: from the pilot's reference, or adaptive where calls are precious."""
