"""From an algorithm and a job to the stages that carry it out."""
