listen:
  - address: ":143"
cluster:
  settings:
    appear_as:
      namespace: '(("INBOX." ".")) (("user." ".")) (("" "."))'
  backends:
    mail1: {address: mail1.example.org}
  routes:
    default: mail1
