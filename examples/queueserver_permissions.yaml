# Who may queue what. Here everyone may use every plan and device of the start-up file.
user_groups:
  root: &everything
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary: *everything
