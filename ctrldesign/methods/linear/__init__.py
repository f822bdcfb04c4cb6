"""What lqr, hinf, lmi_state_feedback, sliding_mode and hybrid share."""
