package rig

// OfflineIMAPConfig mirrors the account of $user at $port in $dir/mail.
// Lines that are appended to it are settings of the IMAP repository.
const OfflineIMAPConfig = `
[general]
accounts = all
metadata = $dir/state
fsync = false

[Account all]
localrepository = near
remoterepository = far

[Repository near]
type = Maildir
localfolders = $dir/mail

[Repository far]
type = IMAP
remotehost = 127.0.0.1
remoteport = $port
remoteuser = $user
remotepass = pass
ssl = no
starttls = no
`
