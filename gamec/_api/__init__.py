"""The classes of the public interface."""
