"""Reward families: what a policy or a bound may assume about an item's law, given its mean."""
