"""What a policy would earn, from held-out logs. `assessment` joins the parts."""
