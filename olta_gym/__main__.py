from olta_gym.cli import main

raise SystemExit(main())
