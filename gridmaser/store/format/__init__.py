"""What a store holds, down to its bytes, and how one is recognised."""
