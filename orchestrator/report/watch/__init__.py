"""The live page. It only listens."""
