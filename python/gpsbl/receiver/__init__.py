"""From raw antenna streams to frames, and from estimates to symbols."""

from gpsbl.receiver.sync import FrameFinder, SyncCounts, SyncedFrame, find_frames

__all__ = ["FrameFinder", "SyncCounts", "SyncedFrame", "find_frames"]
