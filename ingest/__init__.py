"""From impression logs and a catalogue to trajectories: the readers, and the Beam job."""
