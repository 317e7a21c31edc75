"""Finding the policy with the best risk. docs/control.md has the methods. Inside, rewards are always maximised."""
