package rename

var TemporaryName = temporaryName
