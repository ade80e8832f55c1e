"""What an experiment writes: tables, figures, and the journal from which it resumes."""
