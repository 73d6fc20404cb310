"""One folder or file a method. Each returns curves, and none formats or writes anything."""
