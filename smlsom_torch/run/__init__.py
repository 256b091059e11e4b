"""What all the steps of one fit share: its arguments, memory budget and progress. Private."""
