from vitalrates.cli.main import script

raise SystemExit(script())
