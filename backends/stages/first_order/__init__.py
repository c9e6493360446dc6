"""The stages' first-order conditions in any smooth game, solved for many paths at once."""
